"""Each solver has one colour in every figure."""

COLOURS = {
    "Fused": "tab:blue",
    "N-GMRES-sd": "tab:brown",
    "N-GMRES-sdls": "mediumvioletred",
    "N-GMRES-ALS": "darkviolet",
    "N-CG": "tab:olive",
    "L-BFGS": "teal",
    "sdls": "darkgray",
    "ALS": "black",
    "accelerated ALS (our default)": "royalblue",
}
