"""Sparkplug B, the industrial convention over MQTT, as a host that only listens sees it.

`payload` parses one message, `sequence` puts a node's messages in order, `births` holds what they
have declared, and `node` follows the session and hands its readings to the sampler.
"""
