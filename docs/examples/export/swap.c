/* Swap priors in a running program: cc swap.c -ldl && ./a.out monday/librx.so tuesday/librx.so
 * Each is an export named "rx", with --shared, for the same receiver. */
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct {
    void *library, *workspace;
    int32_t (*estimate)(const void *r, int32_t layout, double noise_var, const double *gain, void *h, void *err_var,
                        void *workspace);
} Estimator;

/* Replace `own` if the library passes its self-test. No thread may be inside the old one. */
static int swap(Estimator *own, const char *path) {
    void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL), *workspace = NULL;
    if (library && ((int32_t (*)(void))dlsym(library, "rx_self_test"))() == 1)
        workspace = malloc(((int64_t (*)(void))dlsym(library, "rx_workspace_bytes"))());
    if (!workspace) {
        if (library) dlclose(library);
        return 0;
    }
    if (own->library) dlclose(own->library), free(own->workspace);
    *own = (Estimator){library, workspace, dlsym(library, "rx_estimate")};
    return 1;
}

int main(int count, char **paths) {
    Estimator estimator = {0};
    for (int i = 1; i < count; i++) {
        if (!swap(&estimator, paths[i])) return 1;
        puts(((const char *(*)(void))dlsym(estimator.library, "rx_prior_id"))());
    }
    return 0;
}
