package postgres

import (
	"os"
	"syscall"
)

// unprivileged returns an account that owns dir and is not root, which PostgreSQL refuses.
func unprivileged(dir string) (*syscall.SysProcAttr, error) {
	const nobody = 65534
	account := &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
	switch {
	case os.Geteuid() != 0:
	case os.Chown(dir, nobody, nobody) == nil:
		account.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	default: // root of a user namespace, which has no other user
		account.Cloneflags = syscall.CLONE_NEWUSER
		account.UidMappings = []syscall.SysProcIDMap{{ContainerID: nobody, Size: 1}}
		account.GidMappings = account.UidMappings
	}
	return account, nil
}
