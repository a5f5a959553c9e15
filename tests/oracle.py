"""The paper's equations, transcribed plainly, in double precision.

x: (i, j, m)   Q: (i, m, m), rows q^H   t: (i, k)   v: (k, j)   z: (k, n)   g: (i, n, m)
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Paper:
    x: np.ndarray
    Q: np.ndarray
    t: np.ndarray
    v: np.ndarray
    z: np.ndarray
    g: np.ndarray

    def variance(self):
        return np.einsum("ik,kj,kn,inm->ijm", self.t, self.v, self.z, self.g, optimize=True)

    def power(self):
        return np.abs(np.einsum("imc,ijc->ijm", self.Q, self.x)) ** 2

    def cost(self, prior, weight):
        J, R = self.x.shape[1], self.variance()
        likelihood = (self.power() / R + np.log(R)).sum()
        likelihood -= 2 * J * np.log(np.abs(np.linalg.det(self.Q))).sum()
        return likelihood + J * weight * (np.abs(self.Q - prior) ** 2).sum()

    def update(self, name):
        indices = {"t": "ik", "v": "kj", "z": "kn", "g": "inm"}
        others = [key for key in indices if key != name]
        rule = f"ijm,{','.join(indices[key] for key in others)}->{indices[name]}"
        factors, R = [getattr(self, key) for key in others], self.variance()
        above = np.einsum(rule, self.power() / R**2, *factors, optimize=True)
        below = np.einsum(rule, 1 / R, *factors, optimize=True)
        setattr(self, name, getattr(self, name) * np.sqrt(above / below))

    def D(self, i, m, weight):
        x, R = self.x[i], self.variance()[i, :, m]
        return (x.T / R) @ x.conj() / len(x) + weight * np.eye(x.shape[1])

    def rows(self, weight):
        """(i, m, D, u) for each row in turn."""
        I, J, M = self.x.shape  # noqa: E741
        D = np.einsum("ija,ijb,ijm->imab", self.x, self.x.conj(), 1 / self.variance()) / J
        D += weight * np.eye(M)
        for i in range(I):
            for m in range(M):
                yield i, m, D[i, m], np.linalg.inv(self.Q[i] @ D[i, m])[:, m]

    def iterative_projection(self):
        for i, m, D, u in self.rows(0):
            self.Q[i, m] = (u / np.sqrt(u.conj() @ D @ u)).conj()

    def vcd(self, prior, weight):
        for i, m, D, u in self.rows(weight):
            u_hat = weight * np.linalg.inv(D) @ prior[i, m].conj()
            r, r_hat = (u.conj() @ D @ u).real, u.conj() @ D @ u_hat
            if r_hat == 0:
                q = u / np.sqrt(r) + u_hat
            else:
                q = r_hat / (2 * r) * (np.sqrt(1 + 4 * r / abs(r_hat) ** 2) - 1) * u + u_hat
            self.Q[i, m] = q.conj()

    def gradient(self, i, m, prior, weight):
        q, b = self.Q[i, m].conj(), (np.linalg.det(self.Q[i]) * np.linalg.inv(self.Q[i]))[:, m]
        return self.D(i, m, weight) @ q - b / (q.conj() @ b) - weight * prior[i, m].conj()

    def wiener(self):
        """(i, j, n, m), from the full spatial covariance matrices."""
        A = np.linalg.inv(self.Q)
        G = np.einsum("iam,inm,ibm->inab", A, self.g, A.conj())
        parts = np.einsum("ik,kj,kn,inab->ijnab", self.t, self.v, self.z, G, optimize=True)
        return np.einsum("ijnab,ijbc,ijc->ijna", parts, np.linalg.inv(parts.sum(axis=2)), self.x)
