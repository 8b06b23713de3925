package main

import (
	"net"

	"github.com/spf13/cobra"
)

// addCompletions teaches the shell the values of flags, by name, in every command.
func addCompletions(cmd *cobra.Command) {
	words := func(list ...string) cobra.CompletionFunc {
		return cobra.FixedCompletions(list, cobra.ShellCompDirectiveNoFileComp)
	}
	folders := cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	for name, complete := range map[string]cobra.CompletionFunc{
		"iface":      completeInterfaces,
		"data":       folders,
		"out":        folders,
		"fec":        words("auto", "none", "rs", "rs129", "raptor", "raptorq"),
		"profile":    words("lan", "3gpp"),
		"rs-dialect": words("rizzo", "sequential", "rfc"),
		"via":        words("auto", "mbms", "http", "media"),
	} {
		_ = cmd.RegisterFlagCompletionFunc(name, complete) // fails where the command lacks the flag
	}
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
}

func completeInterfaces(*cobra.Command, []string, string) (names []string, _ cobra.ShellCompDirective) {
	all, _ := net.Interfaces()
	for _, iface := range all {
		if iface.Flags&net.FlagUp != 0 {
			names = append(names, iface.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
