# Writes margins.csv and margins.json: emmeans, car, lmtest, strucchange, and the delta method on
# finite differences of predict.
suppressMessages({
  library(jsonlite); library(splines); library(sandwich); library(emmeans); library(car)
  library(lmtest); library(strucchange); library(statmod)
})
options(warn = -1)  # of the steps beyond a spline's bounds
set.seed(31)
n <- 230
d <- data.frame(t = sample(n), firm = sample(14, n, TRUE), w = sample(4, n, TRUE),
                region = sample(c("east", "north", "west"), n, TRUE), promo = rbinom(n, 1, 0.4))
d <- within(d, {
  price <- round(exp(rnorm(n, 1, 0.4)), 2); z <- round(rnorm(n) + price / 2, 2); days <- sample(7, n, TRUE)
  index <- 2 - log(price) * (1 + promo / 2 + (t > 140) / 4) + z / 5 + (region == "west") / 3 + sin(firm) / 4
  y <- round(10 + 3 * index + rnorm(n) * price / 3, 2)
  units <- rpois(n, days * exp(index) * rgamma(n, 8, 8))
  won <- rbinom(n, 1, plogis(2 * index - 2))
  rm(index)
})
write.csv(d, "margins.csv", row.names = FALSE)
exact <- glm.control(1e-14, 100)
settled <- function(formula, family, ...) glm(formula, family, d, control = exact, ...)

# The mean of the rows' predictions, or of their logarithms, followed by its gradient.
average <- function(m, rows, scale = identity) {
  mu <- predict(m, rows, type = "response")
  x <- model.matrix(delete.response(terms(m)), rows, xlev = m$xlevels)
  steep <- family(m)$mu.eta(predict(m, rows)) / if (identical(scale, log)) mu else 1
  c(mean(scale(mu)), colMeans(x * steep))
}
delta <- function(m, found)
  data.frame(estimate = found[1], std_error = sqrt(drop(found[-1] %*% vcovHC(m, "HC1") %*% found[-1])), row.names = NULL)
change <- function(m, rows, scale, move) {
  one <- function(h) (average(m, move(rows, h), scale) - average(m, move(rows, -h), scale)) / (2 * h)
  delta(m, one(1e-5))
}
slope <- function(m, rows = d) change(m, rows, identity, function(r, h) transform(r, price = price + h))
elasticity <- function(m, rows = d, scale = log)
  change(m, rows, scale, function(r, h) transform(r, price = price * exp(h)))
contrast_of <- function(m, level)
  delta(m, average(m, transform(d, region = level)) - average(m, transform(d, region = "east")))
both <- function(f) rbind(f(0), f(1))
margins <- function(m, scale = log) list(
  slope = slope(m),
  elasticity = elasticity(m, scale = scale),
  at = both(function(p) elasticity(m, transform(d, promo = p), scale)),
  across = both(function(p) slope(m, d[d$promo == p, ])),
  mean = both(function(i) delta(m, average(m, transform(d, price = 2 + 2.5 * i)))),
  contrast = rbind(contrast_of(m, "north"), contrast_of(m, "west")))
models <- list(
  linear = margins(lm(y ~ poly(price, 3) * promo + I(price * z) + region, d)),
  logged = margins(lm(log(y) ~ bs(price, df = 5) + scale(z) * log(price + 1) + promo + region, d), identity),
  poisson = margins(settled(units ~ ns(log(price), df = 3) * promo + region + offset(log(days * price)), poisson)),
  logit = margins(settled(won ~ sqrt(price) * region + promo + z, binomial)))

m <- lm(y ~ ns(price, df = 3) * region + z, d)
grid <- list(price = c(2, 4), region = c("east", "west"), z = 1)
pair <- function(table) setNames(as.data.frame(table)[, 3:4], c("estimate", "std_error"))
g <- settled(units ~ ns(price, df = 3) * region + z, poisson)
grids <- list(
  means = pair(emmeans(m, ~ price * region, at = grid, vcov. = vcovHC(m))),
  trends = pair(emtrends(m, ~ price * region, var = "price", at = grid, delta.var = 3e-8, vcov. = vcovHC(m))),
  rates = pair(emmeans(g, ~ price * region, at = grid, type = "response")))

rows <- function(m) list(max_vif = max(vif(m)), max_leverage = max(hatvalues(m)),
  max_cooks_d = max(cooks.distance(m)), max_studentized = max(abs(rstudent(m))),
  loo_rmse = sqrt(mean((residuals(m, "response") / (1 - hatvalues(m)))^2)))
wider <- function(m, index, v) {
  d$square <- index^2; d$cube <- index^3
  big <- update(m, . ~ . + square + cube, data = d)
  linearHypothesis(big, c("square", "cube"), vcov. = v(big), test = "F")[2, "Pr(>F)"]
}
m <- lm(y ~ price + z + promo, d)
weighted <- lm(y ~ price + z + promo, d, weights = w)
origin <- lm(y ~ 0 + price + z + promo, d)
g <- glm(units ~ price + z + promo + offset(log(days)), quasipoisson, d, control = exact)
l <- glm(won ~ price + z + promo, quasibinomial, d, control = exact)
dummies <- lm(y ~ price + z + promo + factor(firm), d)
hc1 <- function(big) vcovHC(big, "HC1")
checks <- list(
  ols = c(rows(m), reset_p_value = resettest(m)$p.value),
  robust = c(rows(m), reset_p_value = wider(m, fitted(m), vcovHC)),
  weighted = c(rows(weighted), reset_p_value = wider(weighted, fitted(weighted), vcov)),
  origin = c(suppressWarnings(rows(origin)), reset_p_value = resettest(origin)$p.value),
  poisson = c(rows(g), reset_p_value = wider(g, predict(g), hc1)),
  logit = c(rows(l), reset_p_value = wider(l, predict(l), hc1)),
  absorbed = c(modifyList(rows(dummies), list(max_vif = NULL)), reset_p_value = resettest(dummies)$p.value))

d <- d[order(d$t), ]
sup <- function(m, trim = 0.15, ...) {
  process <- gefp(m, fit = NULL, ...)
  path <- rowSums(as.matrix(process$process)^2)[-1] / (1:n / n * (1 - 1:n / n))
  test <- sctest(process, functional = supLM(trim))
  list(statistic = unname(test$statistic), hansen = test$p.value,
       break_at = which.min(abs(path - test$statistic)))
}
m <- lm(y ~ log(price) + z, d)
stability <- list(
  ols = sup(m), trimmed = sup(m, 0.42), weighted = sup(lm(y ~ log(price) + z, d, weights = w)),
  poisson = sup(settled(units ~ log(price) + z + offset(log(days)), poisson)),
  logit = sup(settled(won ~ log(price) + z, binomial)),
  newey_west = sup(m, vcov = function(x, ...) NeweyWest(x, lag = 3, prewhite = FALSE, adjust = TRUE)),
  cluster = sup(m, vcov = function(x, ...) vcovCL(x, d$firm)),
  term = sup(m, scores = function(x) (estfun(x) %*% bread(x))[, 2, drop = FALSE]))

used <- c("stats", "sandwich", "emmeans", "car", "lmtest", "strucchange")
write_json(list(versions = sapply(used, function(p) format(packageVersion(p)), simplify = FALSE),
  margins = models, emmeans = grids, checks = checks, stability = stability),
  "margins.json", digits = I(13), auto_unbox = TRUE)
