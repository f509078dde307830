"""Feed the build with the metadata in settings.ini."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup


def lines(value: str) -> list[str]:
    return [line for line in value.splitlines() if line]


config = ConfigParser(default_section="", interpolation=None)
config.read_string(Path(__file__).with_name("settings.ini").read_text(encoding="utf-8"))
settings = config["DEFAULT"]

setup(
    description=settings["description"],
    keywords=settings["keywords"].split(),
    install_requires=lines(settings["requirements"]),
    extras_require={name: lines(value) for name, value in config["extras"].items()},
    entry_points={"console_scripts": lines(settings["console_scripts"]), "nbdev": ["ddrci=ddrci._modidx:d"]},
    packages=find_packages(include=["ddrci", "ddrci.*"]),
    package_data={"": ["py.typed", "*.js", "*.css", "*.in"]},
)
