# Writes cases.json: R's model matrix, without its intercept, for each line of terms.txt.
suppressMessages({library(splines); library(rms)})
icuSetCollate(locale = "en_US")
data <- read.csv("data.csv", na.strings = "", encoding = "UTF-8")
answer <- function(term) {
  formula <- as.formula(paste("~", term))
  frame <- model.frame(formula, data, na.action = na.pass)
  for (name in names(frame)) {
    column <- frame[[name]]
    if (is.factor(column) && is.null(attr(column, "contrasts")))
      frame[[name]] <- factor(column, exclude = if (!anyNA(levels(column))) NA)
  }
  matrix <- model.matrix(formula, frame)
  columns <- t(unname(matrix[, colnames(matrix) != "(Intercept)", drop = FALSE]))
  jsonlite::toJSON(list(term = term, columns = columns), auto_unbox = TRUE, digits = I(11), na = "null")
}
lines <- sapply(readLines("terms.txt", encoding = "UTF-8"), answer)
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "cases.json")
