//! The control socket's messages, and a client.
