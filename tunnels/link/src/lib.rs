//! Node identity, and QUIC links that carry frames.
