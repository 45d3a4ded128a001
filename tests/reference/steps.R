# What can be asked of a fit. Each step returns a table with the package's column names.

term_names <- function(names) {
  names <- sub("^\\(Intercept\\)$", "Intercept", sub("^X", "", names))
  sub("^region(.+)", if ("Intercept" %in% names) "region[T.\\1]" else "region[\\1]", names)
}

# Infinite df stands for the normal distribution.
inference <- function(terms, estimate, std_error, df, level = 0.95) {
  half <- qt((1 + level) / 2, df) * std_error
  data.frame(term = term_names(terms), estimate, std_error, statistic = estimate / std_error,
             p_value = 2 * pt(-abs(estimate / std_error), df), conf_low = estimate - half,
             conf_high = estimate + half, df = if (is.finite(df)) df else NA)
}

coefficient_table <- function(model, V = vcov(model), df = df.residual(model), level = 0.95) {
  tests <- coeftest(model, V, df = df)
  interval <- coefci(model, level = level, vcov. = V, df = df)
  data.frame(term = term_names(rownames(tests)), estimate = tests[, 1], std_error = tests[, 2],
             statistic = tests[, 3], p_value = tests[, 4], conf_low = interval[, 1],
             conf_high = interval[, 2], df = if (is.finite(df)) df else NA, n_obs = nobs(model))
}

test_table <- function(test, distribution, statistic, df, p_value) {
  data.frame(test, statistic, distribution, df = df[1], df_denom = df[2], p_value)
}

criteria <- function(log_likelihood, p, n) {
  data.frame(log_likelihood, aic = -2 * log_likelihood + 2 * p, bic = -2 * log_likelihood + p * log(n))
}

# lmtest looks at raw residuals, so it is given the rows times the root of their weights.
transformed <- function(fit) {
  root <- if (is.null(weights(fit$model))) 1 else sqrt(weights(fit$model))
  Xs <- root * model.matrix(fit$model)
  rownames(Xs) <- NULL
  list(ys = unname(root * model.response(model.frame(fit$model))), Xs = Xs,
       e = unname(root * residuals(fit$model)))
}

# Covariances: a label, the matrix and its df -----------------------------------------------------

default_lags <- function(n) floor(4 * (n / 100)^(2 / 9))
covariance <- function(fit, label, V, df = df.residual(fit$model)) list(label = label, V = V, df = df)

clustered <- function(...) function(fit) {
  clusters <- fit$data[c(...)]
  covariance(fit, "cluster", vcovCL(fit$model, clusters), min(lengths(lapply(clusters, unique))) - 1)
}

newey_west <- function(lags = NULL) function(fit) {
  if (is.null(lags)) lags <- default_lags(nobs(fit$model))
  V <- NeweyWest(fit$model, lags, fit$data$t, prewhite = FALSE, adjust = TRUE)
  covariance(fit, "newey_west", V)
}

driscoll_kraay <- function(lags = "NW1994") function(fit) {
  V <- vcovPL(fit$model, fit$data$firm, fit$data$year, lag = lags)
  covariance(fit, "driscoll_kraay", V, length(unique(fit$data$year)) - 1)
}

dense_sandwich <- function(X, middle) {
  influence <- solve(crossprod(X), t(X))
  influence %*% middle %*% t(influence)
}

# sandwich has no lags that count time, so the Bartlett kernel is written out.
gapped <- function(label, time, lags) function(fit) with(transformed(fit), {
  time <- fit$data[[time]]
  kernel <- pmax(1 - abs(outer(time, time, "-")) / (lags + 1), 0)
  V <- dense_sandwich(Xs, kernel * outer(e, e)) * nrow(Xs) / df.residual(fit$model)
  covariance(fit, label, V, if (label == "newey_west") nrow(Xs) - ncol(Xs) else length(unique(time)) - 1)
})

known <- function(sigma2 = NULL) function(fit) with(transformed(fit), {
  omega <- fit$data$omega * weights(fit$model)
  V <- dense_sandwich(Xs, diag(omega))
  if (!is.null(sigma2)) return(covariance(fit, "known", sigma2 * V, Inf))
  covariance(fit, "known", sum(e^2) / sum((1 - hatvalues(fit$model)) * omega) * V)
})

HC <- c("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")
COVARIANCES <- c(
  sapply(HC, function(type) function(fit) covariance(fit, type, vcovHC(fit$model, type))),
  classical = function(fit) covariance(fit, "classical", vcov(fit$model)),
  cluster = clustered("firm"),
  two_way = clustered("firm", "year"),
  three_way = clustered("firm", "year", "shift"),
  newey_west = newey_west(),
  newey_west_5 = newey_west(5),
  newey_west_step = gapped("newey_west", "t", 4),
  driscoll_kraay = driscoll_kraay(),
  driscoll_kraay_1 = driscoll_kraay(1),
  driscoll_kraay_step = gapped("driscoll_kraay", "t", 3),
  known = known(),
  known_sigma2 = known(1.5)
)

robust_se <- function(name, level = 0.95, normal = FALSE) function(fit) {
  with(COVARIANCES[[name]](fit),
       cbind(coefficient_table(fit$model, V, if (normal) Inf else df, level), cov = label))
}

# Tests -------------------------------------------------------------------------------------------

breusch_pagan <- function(test, z = NULL, studentize = TRUE, form = "lm") function(fit) {
  d <- c(transformed(fit), fit$data, list(fitted = unname(fit$fitted)))
  if (is.null(z)) z <- if ("region" %in% all.vars(formula(fit$model))) ~ region + x1 else ~ x1 + x2
  if (form == "lm") {
    result <- bptest(ys ~ 0 + Xs, z, studentize, data = d)
    return(with(result, test_table(test, "chi2", statistic, parameter, p.value)))
  }
  f <- summary(lm(update(z, e^2 ~ .), d))$fstatistic
  test_table(test, "F", f[1], f[2:3], pf(f[1], f[2], f[3], lower.tail = FALSE))
}

WHITE <- ~ x1 + x2 + I(x1^2) + I(x1 * x2) + I(x2^2)

goldfeld_quandt <- function(order_by, fraction, alternative) function(fit) {
  key <- if (is.null(order_by)) fit$fitted else fit$data[[order_by]]
  result <- gqtest(ys ~ 0 + Xs, fraction = fraction, alternative = alternative, order.by = key,
                   data = transformed(fit))
  with(result, test_table("goldfeld_quandt", "F", statistic, parameter, p.value))
}

brown_forsythe <- function(split_by) function(fit) {
  key <- if (is.null(split_by)) fit$fitted else fit$data[[split_by]]
  class <- if (is.numeric(key)) key > median(key) else key
  e <- transformed(fit)$e
  if (length(unique(class)) > 2) {
    levene <- leveneTest(e, factor(class))
    return(test_table("brown_forsythe", "F", levene$F[1], levene$Df, levene$Pr[1]))
  }
  deviation <- abs(e - ave(e, class, FUN = median))
  with(t.test(deviation ~ class, var.equal = TRUE),
       test_table("brown_forsythe", "t", statistic, parameter, p.value))
}

durbin_watson <- function(time) function(fit) {
  d <- dwtest(ys ~ 0 + Xs, fit$data[[time]], exact = FALSE, data = transformed(fit))$statistic
  test_table("durbin_watson", "normal", d, NA, 2 * pnorm(-abs(d - 2) * sqrt(nrow(fit$data)) / 2))
}

wald <- function(name, lhs, rhs, test = "F") function(fit) with(COVARIANCES[[name]](fit), {
  result <- linearHypothesis(fit$model, lhs, rhs, vcov. = V, test = "Chisq")[2, ]
  m <- result$Df
  if (test == "chi2") return(test_table("wald", test, result$Chisq, m, result$Pr))
  test_table("wald", test, result$Chisq / m, c(m, df), pf(result$Chisq / m, m, df, lower.tail = FALSE))
})

delta <- function(fit) with(COVARIANCES$HC3(fit), {
  functions <- c(ratio = "x1 / x2", growth = "exp(x1) * x2")
  result <- do.call(rbind, lapply(functions, function(g) deltaMethod(fit$model, g, vcov. = V)))
  inference(names(functions), result$Estimate, result$SE, df, level = 0.9)
})

nonlinear_wald <- function(fit) with(COVARIANCES$HC3(fit), {
  result <- deltaMethod(fit$model, "x1 * x2 - 1", vcov. = V)
  f <- (result$Estimate / result$SE)^2
  test_table("wald", "F", f, c(1, df), pf(f, 1, df, lower.tail = FALSE))
})

# Descriptions of a fit ---------------------------------------------------------------------------

likelihood <- function(fit) {
  if (!is.null(fit$likelihood)) return(fit$likelihood)
  criteria(as.numeric(logLik(fit$model)) - fit$log_det / 2, fit$model$rank + fit$variance_slopes,
           nobs(fit$model))
}

glance <- function(name) function(fit) {
  model <- fit$model
  slopes <- diag(model$rank)[names(coef(model)) != "(Intercept)", , drop = FALSE]
  f <- wald(name, slopes, NULL)(fit)
  with(summary(model), data.frame(
    n_obs = nobs(model), n_dropped = 0, df_model = nrow(slopes), df_resid = df.residual(model),
    r_squared = r.squared, adj_r_squared = adj.r.squared, sigma, sse = deviance(model),
    f_statistic = f$statistic, f_p_value = f$p_value, likelihood(fit)
  ))
}

covariance_table <- function(name) function(fit) {
  V <- COVARIANCES[[name]](fit)$V
  terms <- term_names(rownames(V))
  data.frame(term = rep(terms, each = nrow(V)), other_term = terms, covariance = c(t(V)))
}

moments <- function(fit) with(transformed(fit), data.frame(
  terms = I(list(term_names(colnames(Xs)))), xtx = I(list(unname(crossprod(Xs)))),
  xty = I(list(c(crossprod(Xs, ys)))), yty = sum(ys^2), meat = I(list(unname(crossprod(e * Xs))))
))

squared_residuals_on <- function(z) function(fit) {
  table <- coefficient_table(lm(update(z, e^2 ~ .), c(transformed(fit), fit$data)))
  transform(table, term = sub(" * ", ":", sub("^I\\((.*)\\)$", "\\1", term), fixed = TRUE))
}

# Tables with a row per observation keep every tenth, to stay small.
augment <- function(fit) {
  model <- fit$model
  table <- data.frame(id = fit$data$id, fitted = fitted(model), residual = residuals(model),
                      leverage = hatvalues(model), std_residual = rstandard(model),
                      cooks_d = cooks.distance(model), weight = weights(model))
  subset(table, id %% 10 == 0)
}

prediction <- function(interval, level = 0.95) function(fit) {
  new <- transform(subset(fit$data, id %% 10 == 0), x1 = x1 + 0.5, z = z + 1, w = 2 * w)
  result <- predict(fit$model, new, se.fit = TRUE, interval = interval, level = level,
                    weights = fit$weight(new))
  with(result, data.frame(id = new$id, fitted = fit[, 1], std_error = se.fit, lower = fit[, 2],
                          upper = fit[, 3]))
}

robust_prediction <- function(fit) with(COVARIANCES$cluster(fit), {
  new <- transform(subset(fit$data, id %% 10 == 0), x1 = x1 + 0.5)
  result <- Predict(fit$model, new, se.fit = TRUE, vcov. = V)
  half <- qt(0.975, df) * result$se.fit
  data.frame(id = new$id, fitted = result$fit, std_error = result$se.fit, lower = result$fit - half,
             upper = result$fit + half)
})

# powerTransform stops at about four digits, so its answer is checked and then refined.
boxcox <- function(level = 0.95) function(fit) {
  X <- model.matrix(fit$model)
  y <- fit$data$y
  w <- weights(fit$model)
  profile <- function(power) {
    as.numeric(logLik(lm(bcPower(y, power) ~ 0 + X, weights = w))) + (power - 1) * sum(log(y))
  }
  root <- function(f, from, to) uniroot(f, c(from, to), tol = 1e-12)$root
  power <- root(function(p) grad(profile, p, method.args = list(d = 0, eps = 0.01, zero.tol = 9)), -4, 4)
  p_value <- pchisq(2 * (profile(power) - profile(1)), 1, lower.tail = FALSE)
  if (all(w == 1) && "(Intercept)" %in% colnames(X)) {
    outside <- powerTransform(y ~ X[, -1])
    stopifnot(abs(outside$lambda - power) < 1e-4, abs(testTransform(outside, 1)$LRT -
                                                        2 * (profile(power) - profile(1))) < 1e-4)
  }
  excess <- function(p) 2 * (profile(power) - profile(p)) - qchisq(level, 1)
  ladder <- c(-2, -1, -0.5, 0, 0.5, 1, 2)
  data.frame(power, conf_low = root(excess, -6, power), conf_high = root(excess, power, 6),
             ladder_power = ladder[which.max(sapply(ladder, profile))],
             log_likelihood = profile(power), p_value)
}

diagnose <- function(fit) {
  e <- transformed(fit)$e
  data.frame(
    koenker_p_value = STEPS$koenker(fit)$p_value, white_p_value = STEPS$white(fit)$p_value,
    kurtosis = mean(e^4) / mean(e^2)^2, max_leverage = max(hatvalues(fit$model)),
    max_se_ratio = sqrt(max(diag(vcovHC(fit$model)) / diag(vcov(fit$model)))),
    ladder_power = boxcox()(fit)$ladder_power,
    variance_r_squared = summary(lm(log(e^2) ~ x1 + x2, fit$data))$r.squared
  )
}

SLOPES <- rbind(c(0, 1, 0), c(0, 0, 1))

STEPS <- c(
  sapply(names(COVARIANCES), robust_se),
  coefficients = function(fit) {
    if (is.null(fit$coefficients)) coefficient_table(fit$model) else fit$coefficients
  },
  normal_90 = robust_se("HC1", level = 0.9, normal = TRUE),

  koenker = breusch_pagan("koenker"),
  koenker_f = breusch_pagan("koenker", ~ z + x2, form = "f"),
  breusch_pagan = breusch_pagan("breusch_pagan", studentize = FALSE),
  cook_weisberg = function(fit) {
    with(ncvTest(fit$model), test_table("breusch_pagan", "chi2", ChiSquare, Df, p))
  },
  white = breusch_pagan("white", WHITE),
  white_f = breusch_pagan("white", WHITE, form = "f"),
  white_squares = breusch_pagan("white", ~ x1 + x2 + I(x1^2) + I(x2^2)),
  white_dummies = breusch_pagan("white", ~ region * x1 + I(x1^2)),
  goldfeld_quandt = goldfeld_quandt(NULL, 0.2, "greater"),
  goldfeld_quandt_ties = goldfeld_quandt("shift", 0, "less"),
  goldfeld_quandt_two_sided = goldfeld_quandt("z", 0.3, "two.sided"),
  brown_forsythe = brown_forsythe(NULL),
  brown_forsythe_ties = brown_forsythe("shift"),
  brown_forsythe_levels = brown_forsythe("region"),
  durbin_watson = durbin_watson("id"),
  durbin_watson_time = durbin_watson("t"),

  wald = wald("classical", SLOPES, c(0, 0)),
  wald_equal = wald("HC3", c(0, 1, -1), 0),
  wald_cluster = wald("cluster", rbind(c(1, 2, 0), c(0, 0, 1)), c(10, 1)),
  wald_chi2 = wald("HC1", SLOPES, c(0, 0), "chi2"),
  wald_nonlinear = nonlinear_wald,
  delta = delta,

  glance = glance("classical"),
  glance_HC3 = glance("HC3"),
  glance_cluster = glance("cluster"),
  likelihood = likelihood,
  vcov = covariance_table("classical"),
  vcov_HC3 = covariance_table("HC3"),
  moments = moments,
  equation = function(fit) fit$equation,
  variance_on_z = squared_residuals_on(~z),
  white_equation = squared_residuals_on(WHITE),
  augment = augment,
  confidence = prediction("confidence", 0.9),
  prediction = prediction("prediction"),
  confidence_cluster = robust_prediction,
  boxcox = boxcox(),
  boxcox_90 = boxcox(0.9),
  diagnose = diagnose
)
