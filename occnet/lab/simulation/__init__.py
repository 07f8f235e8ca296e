"""The paper's experiment, without sockets."""
