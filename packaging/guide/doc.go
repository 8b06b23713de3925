// Package guide tests the manual's examples as they are written. It builds the programs
// of docs/go.md in a module of their own, which can import only the public packages, and
// types the commands of docs/recipes.md into the hosts of a closed LAN.
package guide
