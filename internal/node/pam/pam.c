/* libpam is loaded only by a launch that uses it: linking it would cost every
 * other launch its time, and that of the libraries behind it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>

#include "pam.h"

#define FUNCTIONS(X) X(start) X(set_item) X(setcred) X(open_session) X(close_session) X(end) X(strerror)

#define DECLARE(name) static __typeof__(pam_##name) *call_##name;
FUNCTIONS(DECLARE)

const char *imp_pam_load(void)
{
	if (!dlopen("libpam.so.0", RTLD_NOW | RTLD_GLOBAL))
		return dlerror();
#define RESOLVE(name) if (!(call_##name = dlsym(RTLD_DEFAULT, "pam_" #name))) return dlerror();
	FUNCTIONS(RESOLVE)
	return NULL;
}

/* Nobody is there to answer: a module may tell things, but not ask. */
static int converse(int count, const struct pam_message **messages, struct pam_response **responses, void *unused)
{
	for (int i = 0; i < count; i++) {
		if (messages[i]->msg_style != PAM_TEXT_INFO && messages[i]->msg_style != PAM_ERROR_MSG)
			return PAM_CONV_ERR;
		impPAMSaid((char *)messages[i]->msg);
	}
	*responses = calloc(count, sizeof **responses);
	return *responses ? PAM_SUCCESS : PAM_BUF_ERR;
}

int imp_pam_start(const char *user, pam_handle_t **handle)
{
	static const struct pam_conv conversation = {converse, NULL};
	int status = call_start("flux", user, &conversation, handle);

	return status != PAM_SUCCESS ? status : call_set_item(*handle, PAM_RUSER, user);
}

int imp_pam_setcred(pam_handle_t *handle, int flags) { return call_setcred(handle, flags); }
int imp_pam_open_session(pam_handle_t *handle) { return call_open_session(handle, 0); }
int imp_pam_close_session(pam_handle_t *handle) { return call_close_session(handle, 0); }
int imp_pam_end(pam_handle_t *handle, int status) { return call_end(handle, status); }
const char *imp_pam_strerror(pam_handle_t *handle, int status) { return call_strerror(handle, status); }
