/* What a change of uid alone would let pass from the owner to every guest: the
 * session keyring and the inheritable capabilities. Both are dropped before PAM,
 * so that modules can give the guest their own. */
#define _GNU_SOURCE
#include <linux/capability.h>
#include <linux/keyctl.h>
#include <sys/syscall.h>

#include "spawn.h"

/* The keyring is made as root's, so that a guest who has used up their quota of
 * keys cannot make that fail. It then stays root's, and the job can use it all the same. */
static void replace_session_keyring(uid_t uid, gid_t gid)
{
	if (syscall(SYS_keyctl, KEYCTL_JOIN_SESSION_KEYRING, NULL) >= 0)
		syscall(SYS_keyctl, KEYCTL_CHOWN, KEY_SPEC_SESSION_KEYRING, uid, gid);
	else /* what denies it to root denies it to the job */
		MUST(errno == ENOSYS || errno == EPERM || errno == EACCES, "making the job's session keyring");
}

static void clear_inheritable_capabilities(void)
{
	struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
	struct __user_cap_data_struct sets[2] = {0};

	MUST(syscall(SYS_capget, &header, sets) == 0, "capget");
	if (sets[0].inheritable || sets[1].inheritable) {
		sets[0].inheritable = sets[1].inheritable = 0;
		MUST(syscall(SYS_capset, &header, sets) == 0, "capset");
	}
}

void shed_owners_credentials(const struct order *order)
{
	replace_session_keyring(order->uid, order->gid);
	clear_inheritable_capabilities();
}

/* link_user_keyring runs as the guest, and lets the job find the guest's own keys
 * as a login does. Without keyctl or quota it fails, and the job runs without them. */
void link_user_keyring(void)
{
	syscall(SYS_keyctl, KEYCTL_LINK, KEY_SPEC_USER_KEYRING, KEY_SPEC_SESSION_KEYRING);
}
