# Writes answers.jsonl: a line for each pair of a fit (fits.R) and a step (steps.R), holding the
# table for all the groups of data.csv. tests/conformance/test_r.py asks the package the same.
#
#     cd tests/reference && Rscript data.R && Rscript answers.R

PACKAGES <- c("sandwich", "lmtest", "car", "nlme", "plm", "numDeriv", "jsonlite")
for (package in PACKAGES) suppressMessages(library(package, character.only = TRUE))
source("steps.R")
source("fits.R")

CASES <- c(
  ols = "coefficients HC0 HC1 HC2 HC3 HC4 HC4m HC5 normal_90 cluster two_way three_way newey_west
         newey_west_step driscoll_kraay driscoll_kraay_step known koenker koenker_f breusch_pagan
         cook_weisberg white white_f white_squares goldfeld_quandt goldfeld_quandt_ties
         goldfeld_quandt_two_sided brown_forsythe brown_forsythe_ties brown_forsythe_levels
         durbin_watson durbin_watson_time wald wald_equal wald_chi2 wald_nonlinear delta glance
         glance_HC3 vcov white_equation augment confidence confidence_cluster boxcox diagnose",
  wls = "coefficients HC1 HC3 HC5 two_way newey_west_5 driscoll_kraay_1 known known_sigma2 koenker
         cook_weisberg white goldfeld_quandt brown_forsythe durbin_watson_time wald_cluster glance
         glance_cluster vcov_HC3 moments variance_on_z augment prediction boxcox_90 diagnose",
  mean = "HC3",
  origin = "coefficients HC3 koenker white glance boxcox",
  origin_wls = "HC4 cluster glance_HC3 prediction",
  dummies = "HC3 koenker white_dummies glance augment prediction",
  dummies_origin = "HC2",
  exp = "coefficients equation HC3 cluster white goldfeld_quandt glance augment prediction delta",
  exp_z = "coefficients koenker prediction",
  exp_fitted = "coefficients",
  exp_origin = "coefficients",
  exp_dummies = "coefficients",
  linear = "coefficients equation newey_west",
  sd = "coefficients equation brown_forsythe",
  amemiya = "coefficients prediction",
  exp_iterated = "coefficients",
  linear_iterated = "coefficients",
  sd_iterated = "coefficients equation",
  sd_fitted_iterated = "HC3",
  amemiya_iterated = "coefficients",
  exp_ml = "coefficients equation",
  exp_weighted_ml = "coefficients",
  linear_ml = "coefficients equation",
  sd_ml = "coefficients likelihood",
  amemiya_ml = "coefficients equation likelihood",
  nlme_ml = "coefficients likelihood",
  ar1 = "coefficients equation likelihood HC3 koenker durbin_watson_time",
  ar1_given = "coefficients newey_west",
  random = "coefficients equation likelihood cluster wald_equal",
  random_size = "coefficients"
)

groups <- split(read.csv("data.csv"), ~g)
lines <- character()
for (name in names(CASES)) {
  fits <- lapply(groups, FITS[[name]])
  for (step in scan(text = CASES[[name]], what = "", quiet = TRUE)) {
    table <- do.call(rbind, lapply(names(fits), function(g) {
      data.frame(g, STEPS[[step]](fits[[g]]), row.names = NULL)
    }))
    if (!is.null(table$id)) table <- table[order(table$id), ]
    if (step == "diagnose") table$koenker_p_adjusted <- p.adjust(table$koenker_p_value, "BH")
    answer <- list(fit = unbox(name), step = unbox(step), table = lapply(table, unclass))
    lines <- c(lines, toJSON(answer, digits = I(17), na = "null"))
  }
}
writeLines(lines, "answers.jsonl")
writeLines(c(R.version.string, paste(PACKAGES, sapply(PACKAGES, packageDescription, fields = "Version"))),
           "versions.txt")
