#include <security/pam_appl.h>

const char *imp_pam_load(void); /* NULL, or what went wrong */
int imp_pam_start(const char *user, pam_handle_t **handle);
int imp_pam_setcred(pam_handle_t *handle, int flags);
int imp_pam_open_session(pam_handle_t *handle);
int imp_pam_close_session(pam_handle_t *handle);
int imp_pam_end(pam_handle_t *handle, int status);
const char *imp_pam_strerror(pam_handle_t *handle, int status);

void impPAMSaid(char *text); /* in Go */
