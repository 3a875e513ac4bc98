//! Devices behind one batch interface, io_uring and netlink.
