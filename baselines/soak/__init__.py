"""Random small models in wild units, checked against enumeration in good ones."""
