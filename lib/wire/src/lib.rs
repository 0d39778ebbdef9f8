//! Protocol types, typed clients, TLS, serving and metrics.
