"""How a model's settings and weights travel in ``constant_data``, for writers and readers."""

FORMAT_VERSION = 1

# A variable holding the version, along a dimension whose one label is the settings as JSON.
# PyMC carries only numbers and labels from a model into its result.
FORMAT_VARIABLE = "econzoo_format"
SETTINGS_DIM = "econzoo_settings"

# Along each labelled dimension, its positions: stored indices are wrong once it is cut or sorted.
ORDER_PREFIX = "econzoo_order_"

# A sparse matrix is three vectors, named after it with these endings, along "<name>_link".
SPARSE_PARTS = ("row", "column", "value")
