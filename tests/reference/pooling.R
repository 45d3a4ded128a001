# Writes pooling.csv and pooling.json: each group's fit by lm and sandwich, moderated by limma,
# pooled and shrunken by metafor, refitted by lm with an offset, and adjusted by p.adjust.
suppressMessages({library(jsonlite); library(sandwich); library(limma); library(metafor)})
set.seed(21)
d <- do.call(rbind, lapply(1:24, function(g) {
  n <- sample(c(6:12, 30), 1)
  x <- round(rexp(n), 2)
  z <- round(rnorm(n) + x / 2, 2)
  noise <- exp(rnorm(1, sd = 0.6) + x / 4) * rnorm(n) / 2
  data.frame(family = c("a", "b")[1 + g %% 2], g = g, x = x, z = z, w = sample(4, n, TRUE),
             y = round(g + rnorm(1, 1, 0.6) * x + z / 2 + noise, 3))
}))
write.csv(d, "pooling.csv", row.names = FALSE)

one_term <- function(fits, term, covariance, moderate) {
  b <- sapply(fits, function(f) coef(f)[[term]])
  v <- sapply(fits, function(f) covariance(f)[term, term])
  u <- sapply(fits, function(f) summary(f)$cov.unscaled[term, term])
  df <- sapply(fits, df.residual)
  own <- sqrt(v)
  if (moderate) {
    squeezed <- squeezeVar(v / u, df)
    v <- u * squeezed$var.post
    df <- df + squeezed$df.prior
  }
  m <- rma(b, v, method = "REML", level = 90, control = list(threshold = 1e-14, maxiter = 1e4))
  best <- blup(m)
  t <- (b - m$b[1]) / sqrt(v + m$vb[1])
  p <- 2 * pt(-abs(t), df)
  list(
    pool = data.frame(
      term = term, estimate = m$b[1], std_error = m$se, statistic = m$zval, p_value = m$pval,
      conf_low = m$ci.lb, conf_high = m$ci.ub, tau = sqrt(m$tau2), i_squared = m$I2 / 100,
      q = m$QE, q_p_value = m$QEp),
    se = best$se,
    rank = data.frame(
      g = as.integer(names(fits)), rank = rank(-best$pred), estimate = b, std_error = own,
      shrunken = best$pred, conf_low = best$pi.lb, conf_high = best$pi.ub,
      shrinkage = v / (v + m$tau2), statistic = t, p_value = p, p_adjusted = p.adjust(p, "BH")))
}

one_family <- function(rows, covariance, moderate) {
  groups <- split(rows, rows$g)
  fits <- lapply(groups, function(own) lm(y ~ x + z, own, weights = w))
  x <- one_term(fits, "x", covariance, moderate)
  rest <- mapply(function(own, b) coef(lm(y ~ z + offset(b * x), own, weights = w)),
                 groups, x$rank$shrunken)
  list(
    pool = rbind(x$pool, one_term(fits, "z", covariance, moderate)$pool),
    rank = x$rank[order(x$rank$rank), ],
    shrink = data.frame(
      estimate = c(rbind(rest[1, ], x$rank$shrunken, rest[2, ])),
      std_error = c(rbind(NA, x$se, NA))))
}

answer <- function(families, ...) {
  each <- lapply(families, one_family, ...)
  sapply(names(each[[1]]), function(verb) do.call(rbind, lapply(each, `[[`, verb)), simplify = FALSE)
}

p <- c(signif(runif(17)^3, 2), 0.02, 0.02, 0, 1, NA)
packages <- c("limma", "metafor", "sandwich")
write_json(list(
  versions = sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE),
  moderated = answer(split(d, d$family), function(f) vcovHC(f, "HC3"), TRUE),
  plain = answer(list(d), vcov, FALSE),
  adjust = data.frame(
    p_value = p, bh = p.adjust(p, "BH"), by = p.adjust(p, "BY"), holm = p.adjust(p, "holm"),
    bonferroni = p.adjust(p, "bonferroni"))
), "pooling.json", dataframe = "columns", rownames = FALSE, digits = I(15), na = "null")
