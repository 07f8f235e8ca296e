"""Addresses, UDP sockets and the system calls behind them."""
