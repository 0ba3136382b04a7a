"""Finds the packages. pyproject.toml, which says the rest, cannot also add those outside ocp/."""

from setuptools import find_packages, setup

setup(packages=[*find_packages(include=["ocp", "ocp.*"]), "ocp.meshes", "ocp.problems"])
