# SFGDPC and ScoreSolver from R. `make test-r` runs this file.
library(reticulate)
sfgdpc <- import("sfgdpc_sparse", convert = FALSE)
np <- import("numpy", convert = FALSE)

# A reticulate that predates NumPy 2, as Debian 12's does, cannot pass arrays. These two functions
# work with any version. They keep R's order, column by column.
to_python <- function(x) np$reshape(np$array(as.vector(x)), dim(as.array(x)), order = "F")
to_r <- function(x) array(py_to_r(x$ravel("F")$tolist()), unlist(py_to_r(x$shape)))

# The data is an array (rows, columns, values). NA marks land.
set.seed(1)
n1 <- 20L; n2 <- 24L; m <- 6L
latent <- matrix(rnorm((n1 + 1) * n2), n1 + 1, n2)
X <- latent[-1, ] %o% rnorm(m) + latent[-(n1 + 1), ] %o% rnorm(m) + rnorm(n1 * n2 * m, sd = 0.1)
X[1:3, 1:4, ] <- NA
land <- is.na(X[, , 1])

# Whole numbers need an L, or R sends them as doubles.
model <- sfgdpc$SFGDPC(radius = 1L, boundary = "clamp")$fit(to_python(X))
scores <- to_r(model$scores_)[1, , ]
cat("NMSE:", to_r(model$nmse_), "\n")
stopifnot(identical(is.na(scores), land))
stopifnot(all.equal(mean((X - to_r(model$reconstruct()))^2, na.rm = TRUE), to_r(model$mse_)[[1]]))

# ScoreSolver numbers the sites row by row, and R goes column by column, so transpose first.
Z <- matrix(aperm(X, c(2, 1, 3)), ncol = m)[!t(land), ]
f <- t(scores)[!t(land)]
solver <- sfgdpc$ScoreSolver(c(n1, n2), 1L, mask = to_python(land), boundary = "clamp")

fit <- solver$fit_loadings(to_python(Z), to_python(f))
loadings <- py_get_item(fit, 0L); intercept <- py_get_item(fit, 1L)
design <- to_r(solver$design_matrix(to_python(f)))
stopifnot(all.equal(qr.solve(design, Z)[1:9, ], to_r(loadings)))
f_next <- to_r(solver$solve(to_python(Z), loadings, intercept))
cat("Correlation with the next update's scores:", cor(f, f_next), "\n")
stopifnot(cor(f, f_next) > 0.999)
