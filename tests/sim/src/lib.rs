//! Runs the overlay on virtual time.
