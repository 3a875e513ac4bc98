//! The configuration database and its file.
