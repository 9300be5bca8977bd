"""The program that lends a machine to a broker. It has no public Python interface."""

from broker.common.public import MovedModules

MovedModules.install()
