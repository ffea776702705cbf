"""Operations and bytes: modelled from sizes, read off an estimator, and audited."""
