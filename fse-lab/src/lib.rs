//! A shaped link, media sources and scenarios for testing WebRTC congestion control
