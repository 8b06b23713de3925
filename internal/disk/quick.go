package disk

import "syscall"

// Quick is a flag for opening a regular file. It changes nothing for the file,
// but spares package os four system calls in which it tries to poll it.
const Quick = syscall.O_NONBLOCK
