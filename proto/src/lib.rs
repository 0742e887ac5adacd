//! What Weft puts on the wire: XDR, ONC RPC, NFS and the control protocol.
