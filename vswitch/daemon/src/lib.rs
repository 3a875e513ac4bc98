//! Makes the running switch match the stored configuration.
