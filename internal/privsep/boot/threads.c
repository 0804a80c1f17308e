/* How the runtime's threads are made. Left alone, it would end with a traceback
 * wherever one cannot be made at once. */
#define _GNU_SOURCE
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "boot.h"

int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

/* NSS can run on any thread, and by default their stacks follow the caller's limit. */
void size_threads(void)
{
	pthread_attr_t attr;

	if (pthread_attr_init(&attr) || pthread_attr_setstacksize(&attr, 8 << 20) || pthread_setattr_default_np(&attr))
		refuse("cannot size thread stacks", 0);
}

/* A task counts against the limit of its real uid. Only the monitor's first thread
 * has the owner's, so it takes root's while it makes another task. The saved uid
 * lets the owner signal it meanwhile. These raw calls change no other thread. */
void begin_roots_tasks(void)
{
	if (geteuid() == 0 && syscall(SYS_setresuid, 0, 0, boot.owner) < 0)
		refuse("setresuid", errno);
}

void end_roots_tasks(void)
{
	if (geteuid() == 0 && syscall(SYS_setresuid, boot.owner, 0, 0) < 0)
		refuse("setresuid", errno);
}

/* glibc makes threads with clone3, and falls back on clone only after ENOSYS. Older
 * container profiles answer EPERM; a filter of our own, being the later one, corrects that. */
static bool correct_clone3(void)
{
	struct sock_filter program[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), /* the call's number, which is 435 on all our architectures */
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 435, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
	       prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(program), program}) == 0;
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*start)(void *), void *arg)
{
	bool monitors_first = boot.monitor && syscall(SYS_gettid) == getpid();
	double deadline = 0;

	if (monitors_first)
		begin_roots_tasks();
	int error = __real_pthread_create(thread, attr, start, arg);
	if (error == EPERM && correct_clone3())
		error = __real_pthread_create(thread, attr, start, arg);
	while (error == EAGAIN && wait_for_room(&deadline))
		error = __real_pthread_create(thread, attr, start, arg);
	if (monitors_first)
		end_roots_tasks();

	if (error == EAGAIN)
		refuse("the caller's limit on processes (ulimit -u, pids.max) leaves no room for a thread", error);
	if (error)
		refuse("cannot make a thread: clone3", error);
	__atomic_add_fetch(&boot.threads, 1, __ATOMIC_SEQ_CST);
	return 0;
}
