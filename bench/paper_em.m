function h = paper_em(r, a, deviation, precisions, offsets, filters)
% The paper's iteration for one observation (P, N), with a selection on the matched filter's output.
x = (a' * r).';
[~, k] = max(offsets - real(x' * reshape(precisions * x, numel(x), [])));
filter = filters(:, :, k);
sr = sign(real(r)) * deviation;
si = sign(imag(r)) * deviation;
h = x / numel(a);
for iteration = 1:1000
    b = a * h.';
    y = b + sqrt(2 / pi) * complex(sr ./ erfcx(-real(b) ./ sr / sqrt(2)), si ./ erfcx(-imag(b) ./ si / sqrt(2)));
    step = filter * (a' * y).' - h;
    settled = norm(step) <= 1e-3 * norm(h);
    h = h + step;
    if settled
        break
    end
end
end
