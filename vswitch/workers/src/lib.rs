//! The pinned poll loop.
