#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>
#include <unistd.h>

/* The monitor's handle on the starter. Without one, pid is 0. */
struct starter {
	pid_t pid;
	pid_t callers_group; /* the front's process group; 0 if that is outside our pid namespace */
	int shell;   /* a socket to the process that is to be the shell */
	int session; /* a socket to the keeper of the PAM session */
	int request; /* the memfd for J, or minus the error number */
};
extern struct starter starter;

/* The monitor sends an order, then its groups, then three lists: the user for
 * PAM if any, the arguments and the environment. A list is its size as a
 * uint64_t, and strings that each end in NUL. */
struct order {
	bool set_ids, root_command;
	uid_t uid;
	gid_t gid;
	size_t group_count;
};

/* Each later message starts with one byte, its cue. */
enum cue { ISOLATE, RELEASE };

/* For a job with private folders or IPC it sends an isolation and a list of mounts, and awaits ISOLATED. */
struct isolation {
	bool own_ipc;
};

/* The strings of one mount in that list. The flags are in decimal. */
enum { MOUNT_SOURCE, MOUNT_TARGET, MOUNT_TYPE, MOUNT_FLAGS, MOUNT_OPTIONS, MOUNT_FIELDS };

/* When all is ready it sends a release. */
struct release {
	time_t not_after; /* 0 for no limit */
};

enum report_kind {
	SAID,        /* text: from a PAM module */
	OPENED,      /* number: the pid of the shell to be */
	ISOLATED,    /* with a descriptor of "/" in the new namespace */
	FAILED,      /* text: the step; number: errno, or 0 */
	PAM_BROKEN,  /* text: what is missing */
	LATE,        /* not_after has passed */
	NOT_EXECUTED /* number: errno */
};

struct report {
	enum report_kind kind;
	int number;
	char text[1024];
};

/* MUST ends the starter, and tells the monitor why, unless a step succeeds. */
#define MUST(succeed, ...) do { if (!(succeed)) { report(starter.shell, FAILED, errno, __VA_ARGS__); _exit(1); } } while (0)

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Each file calls only those that are listed after it. */

/* starter.c */
const char *fork_starter(int front, uid_t owner);

/* session.c */
char **keep_session(const char *user, uid_t owner, const struct order *order, gid_t *groups, char **envp);

/* shell.c */
_Noreturn void become_shell(const struct order *order, char **argv, char **envp);

/* isolate.c */
void isolate(void);

/* credentials.c */
void shed_owners_credentials(const struct order *order);
void link_user_keyring(void);

/* groups.c */
int refresh_groups(const char *user, const struct order *order, gid_t *ordered);

/* limits.c */
const char *low_limit(int root_command);
const char *save_limits(void);
void ease_limits(int may_raise);
void adopt_limits(void);
int restore_limits(void);

/* descriptors.c */
int *callers_descriptors(void);
void let_go(int *descriptors);

/* room.c */
bool wait_for_room(double *deadline);
pid_t when_there_is_room(pid_t (*make)(void));

/* wire.c */
void report(int socket, enum report_kind kind, int number, const char *format, ...) __attribute__((format(printf, 4, 5)));
int report_descriptor(enum report_kind kind, int fd);
void *receive(size_t size);
char **receive_list(void);
