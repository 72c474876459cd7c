"""Scores of a linear model's predictions on test rows."""

import numpy as np


def score(predictions: np.ndarray, target: np.ndarray, classes: int | None) -> dict[str, float]:
    """`predictions` has one column, or one for each of more than two classes; `target` is encoded.

    scikit-learn gives the same numbers, but its checks of the input would cost more than the rounds between two scores.
    """
    if classes is None:
        error = float(np.mean((predictions[:, 0] - target) ** 2))
        variance = float(target.var())
        return {"mse": error} | ({"r2": 1 - error / variance} if variance else {})
    codes = (target > 0 if classes == 2 else target).astype(int)
    right = (predictions[:, 0] > 0 if classes == 2 else predictions.argmax(axis=1)) == codes
    counts = np.bincount(codes, minlength=classes)
    recalls = np.bincount(codes, right, classes)[counts > 0] / counts[counts > 0]
    scores = {"accuracy": float(right.mean()), "balanced_accuracy": float(recalls.mean())}
    if classes == 2 and counts.all():
        negatives, positives = np.sort(predictions[codes == 0, 0]), predictions[codes == 1, 0]
        beaten = np.searchsorted(negatives, positives, "left") + np.searchsorted(negatives, positives, "right")
        scores["auc"] = float(beaten.sum() / (2 * counts.prod()))
    return scores
