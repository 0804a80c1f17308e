/* The job's own namespaces, for mounts and for IPC. Only a process itself can make
 * them and mount in them. Package private decides what is mounted. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/syscall.h>

#include "spawn.h"

/* A new IPC namespace has the kernel's defaults for these, whatever the node has set. */
static const char *const ipc_settings[] = {
	"/proc/sys/kernel/shmmax", "/proc/sys/kernel/shmall", "/proc/sys/kernel/shmmni", "/proc/sys/kernel/shm_rmid_forced",
	"/proc/sys/kernel/msgmax", "/proc/sys/kernel/msgmnb", "/proc/sys/kernel/msgmni", "/proc/sys/kernel/sem",
	"/proc/sys/fs/mqueue/queues_max", "/proc/sys/fs/mqueue/msg_max", "/proc/sys/fs/mqueue/msgsize_max",
	"/proc/sys/fs/mqueue/msg_default", "/proc/sys/fs/mqueue/msgsize_default",
};

struct setting {
	char text[64]; /* empty if this kernel lacks the setting */
};

static struct setting read_setting(const char *path)
{
	struct setting value = {""};
	int fd = open(path, O_RDONLY | O_CLOEXEC);

	if (fd < 0 && errno == ENOENT)
		return value;
	MUST(fd >= 0 && read(fd, value.text, sizeof value.text - 1) > 0, "private IPC: reading %s", path);
	close(fd);
	return value;
}

/* Only a setting that differs is written, since a container's /proc/sys is often read-only. */
static void restore_setting(const char *path, const struct setting *wanted)
{
	struct setting now = read_setting(path);

	if (strcmp(now.text, wanted->text) == 0)
		return;
	int fd = open(path, O_WRONLY | O_CLOEXEC);
	MUST(fd >= 0 && write(fd, wanted->text, strlen(wanted->text)) > 0, "private IPC: giving the job the node's %s", path);
	close(fd);
}

static void isolate_ipc(void)
{
	struct setting nodes[COUNT(ipc_settings)];

	for (size_t i = 0; i < COUNT(ipc_settings); i++)
		nodes[i] = read_setting(ipc_settings[i]);
	MUST(syscall(SYS_unshare, CLONE_NEWIPC) == 0, "private IPC: unshare");
	for (size_t i = 0; i < COUNT(ipc_settings); i++)
		restore_setting(ipc_settings[i], &nodes[i]);
}

/* As a slave, the new namespace gets the node's later mounts and gives it none. */
static void isolate_mounts(char **m)
{
	MUST(syscall(SYS_unshare, CLONE_NEWNS) == 0, "private folder %s: unshare", m[MOUNT_TARGET]);
	MUST(mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) == 0, "private folder %s: keeping mounts from the node", m[MOUNT_TARGET]);
	for (; *m; m += MOUNT_FIELDS) {
		unsigned long flags = strtoul(m[MOUNT_FLAGS], NULL, 10);

		MUST(mount(m[MOUNT_SOURCE], m[MOUNT_TARGET], m[MOUNT_TYPE], flags, m[MOUNT_OPTIONS]) == 0, "private folder %s: mount", m[MOUNT_TARGET]);
	}
}

/* IPC comes first, because a mount of type mqueue shows the queues of the namespace that makes it. */
void isolate(void)
{
	struct isolation *isolation = receive(sizeof *isolation);
	char **mounts = receive_list();

	if (isolation->own_ipc)
		isolate_ipc();
	if (*mounts)
		isolate_mounts(mounts);
	int root = open("/", O_PATH | O_CLOEXEC);
	MUST(root >= 0 && report_descriptor(ISOLATED, root) == 0, "private folders: showing them to the monitor");
	close(root);
}
