//! Requests to the front end.
