// Package clone3 ends a program with one clear line, before Go's runtime starts,
// where glibc cannot make threads because seccomp answers clone3 with EPERM.
//
// It is for the programs without privilege. They cannot correct the answer as
// boot.c does: that needs no_new_privs, which the setuid IMP or a job would inherit.
package clone3

/*
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static void *nothing(void *unused) { return unused; }

__attribute__((constructor)) static void check_clone3(void)
{
	pthread_t thread;

	if (syscall(435, NULL, 0) < 0 && errno == EPERM && pthread_create(&thread, NULL, nothing, NULL) == EPERM) {
		dprintf(2, "%s: cannot make a thread: clone3: Operation not permitted; hint: have the seccomp profile allow it, or answer ENOSYS\n",
			program_invocation_short_name);
		_exit(1);
	}
}
*/
import "C"
