"""The stages that a packet passes in an emulated link."""
