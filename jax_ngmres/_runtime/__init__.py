"""How a solve is traced, compiled and connected to the host. No numerics."""
