//! Real PeerConnections through the shaped link
