"""Problems in time: multiple shooting and scenario trees."""
