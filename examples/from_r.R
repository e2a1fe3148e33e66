# SFGDPC and ScoreSolver from R. `make test-r` runs this file.
library(reticulate)
sfgdpc <- import("sfgdpc_sparse")

# An R array (rows, columns, coefficients) goes in as it is. NA marks land.
set.seed(1)
n1 <- 20L; n2 <- 24L; m <- 6L
latent <- matrix(rnorm((n1 + 1) * n2), n1 + 1, n2)
X <- latent[-1, ] %o% rnorm(m) + latent[-(n1 + 1), ] %o% rnorm(m) + rnorm(n1 * n2 * m, sd = 0.1)
X[1:3, 1:4, ] <- NA

# Whole numbers need an L, or R sends them as doubles.
model <- sfgdpc$SFGDPC(radius = 1L, boundary = "clamp")$fit(X)
scores <- model$scores_[1, , ]
cat("NMSE:", model$nmse_, "\n")
stopifnot(identical(is.na(scores), is.na(X[, , 1])))
stopifnot(all.equal(mean((X - model$reconstruct())^2, na.rm = TRUE), model$mse_[[1]]))

# ScoreSolver numbers the sites row by row, and R goes column by column, so transpose first.
land <- is.na(X[, , 1])
Z <- matrix(aperm(X, c(2, 1, 3)), ncol = m)[!t(land), ]
f <- t(scores)[!t(land)]
solver <- sfgdpc$ScoreSolver(c(n1, n2), 1L, mask = land, boundary = "clamp")

fit <- solver$fit_loadings(Z, f)
stopifnot(all.equal(fit[[1]], model$loadings_[[1]]))
stopifnot(all.equal(qr.solve(solver$design_matrix(f), Z)[1:9, ], fit[[1]]))
f_next <- solver$solve(Z, fit[[1]], fit[[2]])
cat("Correlation with the next update's scores:", cor(f, f_next), "\n")
stopifnot(cor(f, f_next) > 0.999)
