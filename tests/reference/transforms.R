# Writes transforms.json: each group of data.csv fitted alone, with terms that learn from its rows.
# The new rows reach beyond the fitted range on both sides.
library(jsonlite)
library(splines)
library(sandwich)
d <- read.csv("data.csv")
center <- function(x) scale(x, scale = FALSE)
# The formula in polars_het, and in R where that is spelled otherwise.
formulas <- c(
  "y ~ scale(x1) + scale(x2, scale=FALSE)" = NA,
  "scale(y) ~ scale(log(x1)) * scale(x2, center=FALSE)" = NA,
  "y ~ poly(x1, 4) + x2" = NA,
  "y ~ poly(x1, 3, raw=TRUE)" = NA,
  "y ~ poly(x1, 2) * region" = NA,
  "y ~ poly(x1, 2):poly(x2, 2) - 1" = NA,
  "y ~ bs(x1)" = NA,
  "y ~ bs(x1, df=6) + x2" = NA,
  "y ~ bs(x1, df=4, degree=1)" = NA,
  "y ~ bs(x1, knots=c(3, 4), degree=2)" = NA,
  "y ~ bs(x1, df=5, include_intercept=True) - 1" = "y ~ bs(x1, df=5, intercept=TRUE) - 1",
  "y ~ bs(x1, df=4, lower_bound=2, upper_bound=5)" = "y ~ bs(x1, df=4, Boundary.knots=c(2, 5))",
  "y ~ ns(x1, 1)" = NA,
  "y ~ ns(x1, 2)" = NA,
  "y ~ ns(x1, df=5) + ns(x2, df=3)" = NA,
  "y ~ ns(x1, df=4, include_intercept=True) - 1" = "y ~ ns(x1, df=4, intercept=TRUE) - 1",
  "y ~ ns(x1, knots=[3, 4], lower_bound=2, upper_bound=5)" =
    "y ~ ns(x1, knots=c(3, 4), Boundary.knots=c(2, 5))")
answers <- Map(\(ours, theirs) lapply(split(d, d$g), \(rows) suppressWarnings({
  m <- lm(as.formula(if (is.na(theirs)) ours else theirs), rows)
  new <- transform(rows[1:6, ], x1 = c(0.2, 1.5, 3, 4.4, 7, 12), x2 = x2 * 1.5)
  p <- predict(m, new, se.fit = TRUE)
  list(estimate = unname(coef(m)), std_error = unname(sqrt(diag(vcovHC(m, "HC1")))),
    fitted = unname(p$fit), fitted_error = unname(p$se.fit))
})), names(formulas), formulas)
write_json(answers, "transforms.json", digits = NA)
