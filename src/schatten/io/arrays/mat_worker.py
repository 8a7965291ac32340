"""A script: a MAT file comes in on standard input, and the variable that is named goes out."""

import pickle
import sys

if __name__ == "__main__":
    from scipy.io import loadmat

    name = sys.argv[1]
    pickle.dump(
        loadmat(sys.stdin.buffer, variable_names=[name], spmatrix=False)[name], sys.stdout.buffer, 5
    )
