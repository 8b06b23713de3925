//go:build !linux && !darwin && !windows

package folder

func freeSpace(string) int64 { return -1 }
