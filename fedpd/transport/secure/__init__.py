"""The transport between organisations: gRPC with mutual TLS through one host, sealed messages and masked sums."""
