"""What a relay or the receiver does with datagrams from upstream."""
