"""Asks an endpoint which DNS transports it supports."""
