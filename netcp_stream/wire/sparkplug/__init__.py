"""Sparkplug B, the industrial convention over MQTT: `payload` reads bytes, `decoder` sessions."""
