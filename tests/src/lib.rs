//! The namespace lab, and the whole-system tests that run in it.
