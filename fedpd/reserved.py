"""The built-in names that each registry began with, which no plugin can have taken. These lists never grow.

Any other name was free once. So if fedpd adds it, a plugin of that name keeps it.
"""

_NAMES = {
    "algorithm": (
        "acc_dngd apm_c dgd dpsgd dpda_s dpda_d dpda_tv dpda extra fedavg fedprox scaffold fedpd hippo id2a "
        "mid2a mt_pdhg amt_pdhg pdhg nids npga dcpa optra optra_n primal_dual diging next push_diging "
        "tracking_admm"
    ),
    "problem": (
        "intersection linear logistic svm least_squares lasso elastic_net huber poisson nonneg_regression "
        "isotonic_lasso constrained_lasso lp neural resource_allocation mpc"
    ),
    "data": (
        "file sites correlated isotonic counts mnist fashion_mnist cifar10 breast_cancer diabetes digits w8a "
        "space_ga california_housing parkinsons"
    ),
    "partition": "iid contiguous dirichlet label_shards quantity overlap by_column vertical",
    "topology": "ring path star grid complete erdos_renyi small_world tree directed_ring directed_random file",
    "loss": "squared logistic hinge huber poisson",
    "logger": "csv tensorboard",
}

RESERVED = {kind: names.split() for kind, names in _NAMES.items()}
"""In the order in which a sweep over `glob(*)` numbers its folders."""

_FIRST_OF_LATER_KINDS = {
    "compression": ["none", "top_k", "rand_k", "quantize"],
    "attack": ["none", "sign_flip", "noise", "label_flip"],
    "term": ["l1", "group_lasso"],
}


def reserved(kind: str) -> list[str]:
    return RESERVED.get(kind) or _FIRST_OF_LATER_KINDS[kind]
