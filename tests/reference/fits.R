# The estimators. Each takes one group's rows and returns a fit:
#   model      an lm, weighted or on whitened rows
#   data       its rows
#   fitted     x'b, on the scale of y
#   weight     a function from rows to their weights
#   equation   the table of the variance model, where there is one
#   variance_slopes, log_det    what the likelihood needs beyond the lm

MODEL <- y ~ x1 + x2

least_squares <- function(d, formula = MODEL, weight = function(rows) rep(1, nrow(rows))) {
  d$final_weight <- weight(d)
  environment(formula) <- environment()
  model <- lm(formula, d, weights = final_weight)
  list(model = model, data = d, fitted = fitted(model), weight = weight,
       variance_slopes = 0, log_det = 0)
}

given_weight <- function(rows) rows$w

# Feasible GLS ----------------------------------------------------------------------------------

RESPONSE <- list(exp = function(e) log(e^2) + 1.2703628455, linear = function(e) e^2, sd = abs)
VARIANCE <- list(exp = exp, linear = identity, sd = function(index) index^2)

reweight <- function(fit, first, variance, z) {
  d <- first$data
  if (variance == "mean") {
    relative <- function(rows) predict(fit$model, rows)^2
  } else {
    d$response <- RESPONSE[[variance]](sqrt(first$weight(d)) * (d$y - fit$fitted))
    d$fitted <- fit$fitted
    equation <- lm(update(z, response ~ .), d)
    stopifnot(variance == "exp" || all(fitted(equation) > 0))
    relative <- function(rows) {
      rows$fitted <- predict(fit$model, rows)
      VARIANCE[[variance]](predict(equation, rows))
    }
  }
  refit <- least_squares(first$data, formula(first$model),
                         function(rows) first$weight(rows) / relative(rows))
  if (variance != "mean") {
    refit$equation <- coefficient_table(equation)
    refit$variance_slopes <- equation$rank - 1
  }
  refit
}

two_step <- function(first, variance, z = ~ x1 + x2) reweight(first, first, variance, z)

iterated <- function(first, variance, z = ~x1) {
  fit <- first
  for (i in 1:300) {
    last <- fit
    fit <- reweight(last, first, variance, z)
    if (max(abs(coef(fit$model) / coef(last$model) - 1)) < 1e-12) return(fit)
  }
  stop("no convergence")
}

# A general optimiser on the Gaussian likelihood, finished by Newton steps on numerical derivatives.
maximum_likelihood <- function(first, variance) {
  d <- first$data
  X <- model.matrix(first$model)
  beta <- seq_len(ncol(X))
  mean_of <- function(p) drop(X %*% p[beta])
  variance_of <- function(p) {
    relative <- if (variance == "mean") p[-beta] * mean_of(p)^2 else
      VARIANCE[[variance]](p[-beta][1] + p[-beta][2] * d$x1)
    relative / first$weight(d)
  }
  loss <- function(p) {
    if (any(variance_of(p) <= 0)) return(Inf)
    -sum(dnorm(d$y, mean_of(p), sqrt(variance_of(p)), log = TRUE))
  }
  s <- sigma(first$model)
  start <- switch(variance, exp = c(log(s^2), 0), linear = c(s^2, 0), sd = c(s, 0),
                  mean = s^2 / mean(d$y^2))
  p <- nlminb(c(coef(first$model), start), loss)$par
  for (i in 1:5) p <- p - solve(hessian(loss, p, method.args = list(d = 0.01)), grad(loss, p))
  stopifnot(max(abs(grad(loss, p) * p)) < 1e-6)

  information <- crossprod(jacobian(mean_of, p) / sqrt(variance_of(p))) +
    crossprod(jacobian(function(p) log(variance_of(p)), p)) / 2
  std_error <- sqrt(diag(solve(information)))
  variance_terms <- if (variance == "mean") "sigma2" else c("Intercept", "x1")
  list(
    coefficients = inference(colnames(X), p[beta], std_error[beta], nrow(X) - ncol(X)),
    equation = data.frame(term = variance_terms, estimate = p[-beta], std_error = std_error[-beta]),
    likelihood = criteria(-loss(p), length(p) - 1, nrow(X))
  )
}

# nlme scales its covariance by n/(n - k), also under ML.
nlme_exp <- function(d) {
  control <- glsControl(opt = "optim", msTol = 1e-15, tolerance = 1e-12, msMaxIter = 500)
  model <- gls(MODEL, d, weights = varExp(form = ~x1), method = "ML", control = control)
  std_error <- sqrt(diag(vcov(model)) * (nrow(d) - 3) / nrow(d))
  list(
    coefficients = data.frame(term = term_names(names(std_error)), estimate = coef(model), std_error),
    likelihood = criteria(as.numeric(logLik(model)), 4, nrow(d))
  )
}

# GLS -------------------------------------------------------------------------------------------

# Least squares on rows multiplied by `root`, where root'root is the inverse of omega.
whitened <- function(first, root) {
  d <- first$data
  root <- root %*% diag(sqrt(first$weight(d)))
  X <- root %*% model.matrix(first$model)
  model <- lm(drop(root %*% d$y) ~ 0 + X)
  list(model = model, data = d, fitted = drop(model.matrix(first$model) %*% coef(model)),
       variance_slopes = 1, log_det = -2 * as.numeric(determinant(root)$modulus))
}

prais_winsten <- function(d, rho = NULL, ...) {
  d <- d[order(d$t), ]
  first <- least_squares(d, ...)
  e <- weighted.residuals(first$model)
  n <- nrow(d)
  if (is.null(rho)) rho <- sum(e[-1] * e[-n]) / sum(e[-n]^2)
  root <- diag(c(sqrt(1 - rho^2), rep(1, n - 1)))
  root[cbind(2:n, 1:(n - 1))] <- -rho
  fit <- whitened(first, root)

  d$variance <- 1 / first$weight(d)
  outside <- gls(MODEL, d, corAR1(rho, fixed = TRUE), varFixed(~variance))
  fit$coefficients <- inference(names(coef(outside)), coef(outside), sqrt(diag(vcov(outside))), n - 3)
  fit$equation <- data.frame(term = "rho", estimate = rho)
  fit
}

random_effects <- function(d, formula = MODEL) {
  outside <- plm(formula, d, index = c("firm", "year"), model = "random")
  components <- ercomp(outside)$sigma2
  rows <- ave(d$y, d$firm, FUN = length)
  theta <- 1 - sqrt(components[1] / (components[1] + rows * components[2]))
  fit <- whitened(least_squares(d, formula), diag(nrow(d)) - outer(d$firm, d$firm, "==") * theta / rows)
  fit$coefficients <- inference(names(coef(outside)), coef(outside), sqrt(diag(vcov(outside))),
                                df.residual(outside))
  fit$equation <- data.frame(term = c("sigma2_idiosyncratic", "sigma2_unit"), estimate = components)
  fit
}

FITS <- list(
  ols = least_squares,
  wls = function(d) least_squares(d, weight = given_weight),
  mean = function(d) least_squares(d, y ~ 1),
  origin = function(d) least_squares(d, y ~ 0 + x1 + x2),
  origin_wls = function(d) least_squares(d, y ~ 0 + x1 + x2, given_weight),
  dummies = function(d) least_squares(d, y ~ region + x1),
  dummies_origin = function(d) least_squares(d, y ~ 0 + region + x1, given_weight),

  exp = function(d) two_step(FITS$ols(d), "exp"),
  exp_z = function(d) two_step(FITS$wls(d), "exp", ~z),
  exp_fitted = function(d) two_step(FITS$ols(d), "exp", ~fitted),
  exp_origin = function(d) two_step(FITS$origin(d), "exp"),
  exp_dummies = function(d) two_step(FITS$dummies(d), "exp", ~ region + x1),
  linear = function(d) two_step(FITS$ols(d), "linear", ~x1),
  sd = function(d) two_step(FITS$ols(d), "sd", ~x1),
  amemiya = function(d) two_step(FITS$ols(d), "mean"),

  exp_iterated = function(d) iterated(FITS$ols(d), "exp"),
  linear_iterated = function(d) iterated(FITS$ols(d), "linear"),
  sd_iterated = function(d) iterated(FITS$ols(d), "sd"),
  sd_fitted_iterated = function(d) iterated(FITS$wls(d), "sd", ~fitted),
  amemiya_iterated = function(d) iterated(FITS$ols(d), "mean"),

  exp_ml = function(d) maximum_likelihood(FITS$ols(d), "exp"),
  exp_weighted_ml = function(d) maximum_likelihood(FITS$wls(d), "exp"),
  linear_ml = function(d) maximum_likelihood(FITS$ols(d), "linear"),
  sd_ml = function(d) maximum_likelihood(FITS$ols(d), "sd"),
  amemiya_ml = function(d) maximum_likelihood(FITS$ols(d), "mean"),
  nlme_ml = nlme_exp,

  ar1 = prais_winsten,
  ar1_given = function(d) prais_winsten(d, 0.4, weight = given_weight),
  random = random_effects,
  random_size = function(d) random_effects(d, y ~ x1 + size)
)
