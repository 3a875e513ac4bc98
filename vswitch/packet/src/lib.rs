//! Frame buffers, headers, checksums, segmenting and coalescing.
