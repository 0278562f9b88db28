"""Searches for faults. They use the public interface alone, so that they can be run on any release."""
