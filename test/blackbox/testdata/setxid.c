/* A PAM module that changes an id, which glibc does by signalling every thread.
 * On loading it makes a thread, so that glibc installs that signal's handler. */
#include <pthread.h>
#include <unistd.h>

static void *nothing(void *unused) { return unused; }

__attribute__((constructor)) static void make_thread(void)
{
	pthread_t thread;

	pthread_create(&thread, NULL, nothing, NULL);
	pthread_join(thread, NULL);
}

int pam_sm_open_session(void) { return setregid(-1, getegid()) ? 14 : 0; }
int pam_sm_close_session(void) { return 0; }
